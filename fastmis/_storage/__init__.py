"""Files: saved results and checkpoints. Nothing here pickles or unpickles."""
