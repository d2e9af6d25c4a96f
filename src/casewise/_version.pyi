# The build writes _version.py, with the version in r/DESCRIPTION.
__version__: str
