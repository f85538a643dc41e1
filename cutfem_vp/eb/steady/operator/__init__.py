"""The linearized momentum equation, applied without a global matrix."""
