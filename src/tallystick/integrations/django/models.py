"""There are no models. Django sends its signals about migrations only to an app that has this module."""
