"""What users ask for and heatbem does not do. Each message says so, and says what to write instead."""

_MELTING = (
    "melting and freezing are not modelled, since they need a mesh of the volume. The nearest that works is a body "
    "whose surface is held at the melting temperature"
)
KEYS = {
    "near": "faces cannot be picked by nearby points; use `on` or `where`",
    "within": "faces are not cut at a box; give that part a face of its own, or use an expression that is zero outside",
    **dict.fromkeys(("latent_heat", "melting_point", "melting_temperature", "solidus", "liquidus"), _MELTING),
}
CAD_FORMATS = {".step": "STEP", ".stp": "STEP", ".iges": "IGES", ".igs": "IGES", ".dxf": "DXF"}
