"""Loading a user's own code, checking it, and noticing edits to it.

`imports` finds the object that a config names, and `own_parts` wraps it in checks. `inspection`
traces it once before any play, and `fingerprints` recognises it in later runs. `pickling` sends it
to other processes. A reader who uses only built-in policies can skip this folder.
"""
