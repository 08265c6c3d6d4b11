"""The stages of a model: each binds a study's tasks to an estimator, for real answers or any others."""
