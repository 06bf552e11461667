"""A photon engine that never forms the matrix. docs/photons.md has the model."""
