"""A report on the installation."""

from __future__ import annotations

from fastreg._core import threads


def show_config() -> None:
    """Print the versions, the threads and the vector instructions in use."""
    import platform
    from importlib import metadata

    import threadpoolctl

    from fastreg import __version__

    lines = {
        "fastreg": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: metadata.version(name) for name in ("numpy", "scipy")},
        "threads": f"{threads.threads_for(1e18)} (OpenMP)" if threads.OPENMP else "1 (no OpenMP)",
        "vector path": ("portable", "AVX2 and FMA", "AVX-512")[threads.SIMD]
        + ("" if threads.VECTOR_TYPES else ", for beams only: this compiler has no vector types"),
    }
    for name, text in lines.items():
        print(f"{name:<13}{text}")
    for pool in threadpoolctl.threadpool_info():
        version = pool["version"] or ""
        print(f"{pool['user_api']:<13}{pool['prefix']} {version}, {pool['num_threads']} threads")
