"""Why a problem has no answer. Every statement rests on ordinary solves of parts of it."""
