"""Images in and out, one module a format. `docs/images.md` describes them."""
