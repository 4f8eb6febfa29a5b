"""From flags, files and keywords to the settings of a run. Imports neither torch nor numba."""
