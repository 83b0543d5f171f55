"""The bundled papers' figures, found again through the public functions."""
