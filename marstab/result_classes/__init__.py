"""The classes that users get back which draw on several of the layers below."""
