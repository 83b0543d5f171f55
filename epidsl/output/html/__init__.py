"""HTML: the report, and results in a notebook. All markup comes from autoescaped templates or `Markup`."""
