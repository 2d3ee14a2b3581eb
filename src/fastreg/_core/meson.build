cc = meson.get_compiler('c')
openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()

cython_args = [
  '-3', '-I', meson.project_source_root() / 'src',
  '-X', 'boundscheck=' + get_option('boundscheck').to_string('True', 'False'),
  '-X', 'wraparound=False,cdivision=True,initializedcheck=False,auto_pickle=False',
]
c_args = ['-I' + numpy_include, '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']
# Complex products without the library call that rescues infinities; input is finite.
c_args += cc.get_supported_arguments('-fcx-limited-range', '-fno-math-errno', '-ffp-contract=fast')
c_args += cc.get_supported_arguments('-fno-trapping-math')  # or no loop with a choice is vectorized

modules = {
  'arnoldi': [],
  'banded': [],
  'beams': ['lines.c'],
  'coordinate': [],
  'dense': [],
  'golub_kahan': [],
  'gram_schmidt': [],
  'lsqr': [],
  'rays': [],
  'reweight': [],
  'slabs': ['slabs.c'],
  'sparse': [],
  'threads': [],
  'tiles': ['segments.c'],
  'variation': [],
  'vectors': [],
  'windows': ['lanes.c'],
}
foreach name, extra : modules
  py.extension_module(
    name, [name + '.pyx'] + extra,
    cython_args: cython_args,
    c_args: c_args,
    dependencies: [openmp, cc.find_library('m', required: false)],
    install: true,
    subdir: 'fastreg/_core',
  )
  py.install_sources(name + '.pyi', subdir: 'fastreg/_core')
endforeach

py.install_sources('__init__.py', 'room.py', subdir: 'fastreg/_core')
