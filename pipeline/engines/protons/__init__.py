"""An analytic proton pencil-beam engine. docs/protons.md has the model and its limits."""
