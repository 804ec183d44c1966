"""A Griffe extension for the reference: the comment after a class's field becomes that field's docstring."""

from typing import Any

import griffe


class FieldComments(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if attr.docstring is None and attr.parent is not None and attr.parent.is_class and len(attr.lines) == 1:
            _, found, comment = attr.lines[0].partition("  # ")
            if found:
                attr.docstring = griffe.Docstring(comment, parent=attr)
