"""Forms, response models, their joint model and anchors: pure functions of arrays."""
