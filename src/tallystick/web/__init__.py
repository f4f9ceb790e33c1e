"""The pages that check evidence in a browser: the viewer, and the verifier in one file."""
