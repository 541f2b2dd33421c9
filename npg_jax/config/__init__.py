"""From a config and the user's code to the cells of a study: the first step of the flow.

`schema.load` reads a config (`documents`) and checks its keys (`values`). `planning.plan` then
resolves its `policies` and `scenarios`, checks its `markets`, adds `advice`, and returns a `study`.

A user's own code is found by `imports`, wrapped in checks by `own_parts`, tried once by
`inspection`, and recognised in later runs by `fingerprints`.
"""
