"""The engine for hidden linear processes, on arrays. It knows none of the families."""
