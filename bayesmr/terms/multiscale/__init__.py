"""The default field of `Model`: a Matérn field that adapts its scales, direction and strength."""
