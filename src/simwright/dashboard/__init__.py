"""The dashboard: a local web page for watching, questioning and continuing a folder's runs.

Pages are rendered on the server, from the same `Run`, figures and templates as the report. A small
script keeps parts of them up to date. To read the code, go from `server.py` through `pages.py` to
`watched_runs.py`.
"""
