"""The HTTP server: the native API, Retraced's API and the viewer."""
