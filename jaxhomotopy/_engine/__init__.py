"""The engine: active sets, the homotopy loop, certificates and implicit derivatives."""
