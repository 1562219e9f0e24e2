"""Readers of STEP files and DXF drawings. ezdxf is slow to import, so `dxf.py` is imported only for a drawing."""

STEP_SUFFIXES, DXF_SUFFIX = (".step", ".stp"), ".dxf"
