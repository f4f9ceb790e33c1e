"""The log: appending, searching, erasing, proving and checking, over a store."""
