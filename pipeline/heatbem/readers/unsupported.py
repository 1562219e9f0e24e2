"""What users ask for and heatbem does not do. Each message says so, and says what to write instead."""

_MELTING = (
    "melting and freezing are not modelled, since they need a mesh of the volume. The nearest that works is a body "
    "whose surface is held at the melting temperature"
)
KEYS = dict.fromkeys(("latent_heat", "melting_point", "melting_temperature", "solidus", "liquidus"), _MELTING)
CAD_FORMATS = {".iges": "IGES", ".igs": "IGES", ".dwg": "DWG", ".sldprt": "SolidWorks", ".x_t": "Parasolid"}
