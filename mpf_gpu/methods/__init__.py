"""The reconstruction methods. Each follows `protocol.Method`, and has an entry in `table`."""
