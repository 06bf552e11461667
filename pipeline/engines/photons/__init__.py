"""A photon pencil-beam engine that never forms the matrix. docs/photons.md has the model."""
