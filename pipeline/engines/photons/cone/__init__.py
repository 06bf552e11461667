"""The collapsed-cone calculation. docs/photons.md has its method."""
