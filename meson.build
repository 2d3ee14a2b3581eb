project(
  'fastreg', 'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

install_subdir(
  'src/fastreg',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_core', '__pycache__', '_problem/__pycache__', '_rules/__pycache__',
                        '_solvers/__pycache__'],
)
subdir('src/fastreg/_core')
