"""Speed, memory and plan quality. Run each from the checkout as `python -m benchmarks.NAME`."""
