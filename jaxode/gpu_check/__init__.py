"""`python -m jaxode --check-gpu`: test and time the CUDA kernel on this machine's GPU."""
