"""The boundary integral equations term by term, and the Galerkin systems that they give on one mesh."""
