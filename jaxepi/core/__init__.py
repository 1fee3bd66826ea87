"""Models, schedules and argument checking. Internal: the public names are those of `jaxepi` itself."""

from ._runtime import configure_jax

# Here, so that it precedes the first model whichever module is imported first.
configure_jax()
