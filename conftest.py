"""Load only the plugins that we use. Those that optional packages such as zarr bring would import those packages."""

import importlib.util

_PLUGINS = {"xdist": "xdist", "hypothesispytest": "hypothesis", "benchmark": "pytest_benchmark"}  # and their packages


def pytest_addoption(pluginmanager):
    for plugin, package in _PLUGINS.items():
        if importlib.util.find_spec(package) and not pluginmanager.has_plugin(plugin):
            pluginmanager.load_setuptools_entrypoints("pytest11", name=plugin)
