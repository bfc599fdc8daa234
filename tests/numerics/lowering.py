"""Lowering jaxcp's kernels for accelerators that are not there. It proves no speed."""

import jax

from jaxcp._numerics import backend, programs

CALL = programs.call


def tune_as_accelerator(monkeypatch):
    """Lay out the CPU's kernels as an accelerator's, and leave them unoptimised."""
    options = backend.for_quick_compile(backend.CPU).compiler_options
    chosen = backend.ACCELERATOR._replace(compiler_options=options)
    monkeypatch.setitem(backend.BY_BACKEND, "cpu", chosen)


def recording(calls):
    """A stand-in for `programs.call` that keeps the first call of each kernel in `calls`."""

    def call(kernel, chosen, arguments, settings):
        calls.setdefault(kernel, (arguments, settings, jax.config.jax_enable_x64))
        return CALL(kernel, chosen, arguments, settings)

    return call


def for_accelerators(kernel, arguments, settings, wide):
    """The kernel as StableHLO for CUDA and TPU, under their tuning. It calls no host."""
    leaves, structure = jax.tree.flatten(arguments)
    function = programs.tuned(kernel, backend.ACCELERATOR)

    def flat(*leaves):
        results = jax.tree.leaves(function(*structure.unflatten(leaves), **settings))
        return [jax.numpy.ravel(result) for result in results]

    with jax.enable_x64(wide), jax.default_matmul_precision("highest"):
        text = jax.export.export(jax.jit(flat), platforms=("cuda", "tpu"))(*leaves).mlir_module()
    code = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    for host in ("callback", "infeed", "outfeed", "stablehlo.send", "xla_cpu_small_call"):
        assert host not in code, f"{kernel.__name__} has {host}"
    return code
