"""Readers of STEP files and DXF drawings. Both libraries are slow to import, so this module has only the suffixes."""

STEP_SUFFIXES, DXF_SUFFIX = (".step", ".stp"), ".dxf"
