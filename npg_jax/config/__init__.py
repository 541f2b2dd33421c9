"""From a config to the cells of a study, in one pass: the first step of the flow.

1. Read: `documents` turns YAML and any `--set` into plain values that remember their lines.
2. Check: `schema.load` holds the keys against their declarations, with `values`.
3. Expand: `planning.plan` resolves the `policies`, the `scenarios` with their `variation`, and the
   `grid`. It refuses meaningless `markets`, adds `advice`, and returns a `game_study`.

`study` is all that a sweep sees of the result, and `findings` is what the study adds after play.
"""
