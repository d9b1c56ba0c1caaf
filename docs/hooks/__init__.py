"""The MkDocs hooks that `make site` uses. `mkdocs.yml` lists them."""
