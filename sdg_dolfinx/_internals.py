"""All that rests on private names of numba, FFCx, setuptools and meshio, for lack of public ones.

pyproject.toml bounds the versions of numba and meshio, and FFCx has that of DOLFINx.
tests/test_internals.py shows what a new one breaks.
"""

import gc
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

import cffi
import ffcx
import numba
import numba.extending
import ufl
from ffcx.codegeneration import get_include_path
from ffcx.codegeneration.jit import (
    UFC_FORM_DECL,
    UFC_HEADER_DECL,
    UFC_INTEGRAL_DECL,
    _compilation_signature,
    _compute_option_signature,
    _libraries,
)
from ffcx.naming import compute_signature, form_name
from numba.core.caching import IndexDataCacheFile
from numba.core.runtime import rtsys


def meshio_internals() -> SimpleNamespace:
    """Return meshio's numbers of nodes by kind of cell, and its readers of single sections.

    Its reader of whole files loses groups and overlaps.
    """
    from meshio._common import num_nodes_per_cell  # Slow to import.
    from meshio.gmsh import _gmsh22, _gmsh41

    return SimpleNamespace(
        num_nodes_per_cell=num_nodes_per_cell,
        read_nodes_22=_gmsh22._read_nodes,
        read_elements_22=_gmsh22._read_cells,
        read_nodes_41=_gmsh41._read_nodes,
        read_elements_41=_gmsh41._read_elements,
        read_entities_41=_gmsh41._read_entities,
    )


def ffcx_module_name(source: Any, ffcx_options: dict[str, Any], options: dict[str, Any]) -> str:
    """Return the name that FFCx gives its files."""
    kind = "forms" if isinstance(source, ufl.Form) else "expressions"
    of_ffcx = _compute_option_signature(ffcx.get_options(ffcx_options))
    of_c = _compilation_signature(options["cffi_extra_compile_args"], options["cffi_debug"])
    return f"libffcx_{kind}_{compute_signature([source], of_ffcx + of_c)}"


def ffcx_commands(
    form: ufl.Form, ffcx_options: dict[str, Any], options: dict[str, Any], stem: Path
) -> list[list[str]]:
    """Write FFCx's C file of a real form at `stem`; return the commands that compile and link it.

    FFCx would go on to run them, and meanwhile change the process's directory, output and warnings.
    """
    from ffcx.compiler import compile_ufl_objects  # These are slow to import.
    from setuptools._distutils.ccompiler import new_compiler
    from setuptools._distutils.sysconfig import customize_compiler

    code, _ = compile_ufl_objects(
        [form], namespace=stem.name, options=ffcx.get_options(ffcx_options)
    )
    ffi = cffi.FFI()
    ffi.set_source(stem.name, code[1])
    ffi.cdef(UFC_HEADER_DECL.format("float64") + UFC_INTEGRAL_DECL + UFC_FORM_DECL)
    ffi.cdef(f"extern ufcx_form {form_name(form, 0, stem.name)};")
    with redirect_stdout(None):
        ffi.emit_c_code(f"{stem}.c")

    compiler: Any = new_compiler()
    customize_compiler(compiler)
    headers = [f"-I{path}" for path in (get_include_path(), sysconfig.get_path("include"))]
    flags = ["-g"] * options["cffi_debug"] + ["-std=c17", *options["cffi_extra_compile_args"]]
    libraries = [f"-l{name}" for name in (*_libraries, *(options["cffi_libraries"] or ()))]
    module = f"{stem}{sysconfig.get_config_var('EXT_SUFFIX')}"
    return [
        [*compiler.compiler_so, *headers, "-c", f"{stem}.c", "-o", f"{stem}.o", *flags],
        [*compiler.linker_so, f"{stem}.o", *libraries, "-o", module],
    ]


def compiled(function: Callable[..., Any]) -> Any:
    """Return `numba.njit` of a function, cached on disk so that processes can share the cache.

    numba tells neither the closures of a function apart by name, nor notices a change in a file
    that it imports. So the name gets a digest of the constants that it closes over, and of all the
    sources in its folder, beyond which it must not reach. Division by zero is as in NumPy.
    """
    constants = [cell.cell_contents for cell in function.__closure__ or ()]
    folder = Path(inspect.getfile(function)).parent
    sources = [path.read_bytes() for path in sorted(folder.glob("[!.]*.py"))]
    function.__qualname__ += "_" + _digest(repr(constants).encode(), *sources)
    options = {"error_model": "numpy", "no_cfunc_wrapper": True}  # No kernel is called from C.
    try:
        dispatcher = numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, **options)
    if hasattr(dispatcher, "stats"):  # NUMBA_DISABLE_JIT leaves a plain function.
        folder = dispatcher.stats.cache_path
        dispatcher._cache._cache_file = _FilePerKey(folder, function.__qualname__)
        dispatcher._cache.load_overload = partial(_load_kernel, dispatcher._cache)
        dispatcher.compile = _without_collection()(dispatcher.compile)
    return dispatcher


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which the compiler's short-lived objects would keep busy."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _load_kernel(cache: Any, signature: Any, context: Any) -> Any:
    """Load a kernel as numba does, but without importing all that only its compiler needs."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Return numba's intrinsic of a definition, which gets constants as literal types."""
    if numba.config.DISABLE_JIT:
        return _refuse_without_jit
    return numba.extending.intrinsic(prefer_literal=True)(definition)


def _refuse_without_jit(*_: Any) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the solver's kernels run only when compiled; unset it"
    )


class _FilePerKey:
    """Stands in for numba's one index of a function, with an index for each signature and CPU.

    That index numbers its files with no lock, so two processes can give one number to two kernels.
    """

    def __init__(self, folder: str, name: str) -> None:
        self._folder = folder
        self._name = name.rpartition(".")[-1]

    def load(self, key: Any) -> Any:
        return self._index(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        self._index(key).save(key, data)

    def _index(self, key: Any) -> Any:
        digest = _digest(repr((key, sys.version, numba.__version__)).encode())
        return IndexDataCacheFile(self._folder, f"{self._name}-{digest}", None)


def _digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"\0".join(parts), digest_size=8).hexdigest()
