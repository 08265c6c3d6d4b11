"""The papers' figures beside jaxval's. Each module has `run(data) -> Iterator[Row]`; `data` may be None."""
