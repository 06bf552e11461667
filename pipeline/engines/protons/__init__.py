"""An analytic proton pencil-beam engine. docs/beamlets.md has the model and its limits."""
