"""The page is built as a tree, so that no string can become markup."""

from xml.etree.ElementTree import Element

from kvm_mrc.text import format_bytes, printable

Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """Make an element. `name` may end in classes, as in `td.number`, and None is left out."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        if value is not None:
            text = str(value)
            element.set(key.replace("_", "-"), text if text.isprintable() else printable(text))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        elif child:
            element.text = (element.text or "") + printable(child)
    return element


def name_of(text: str) -> Element:
    """Show a name whose writing direction cannot disturb the figures beside it."""
    return tag("bdi", text)


def size_of(size: int | None) -> str:
    """Render a size that may be negative or unknown."""
    return (
        "\N{EN DASH}" if size is None else "\N{MINUS SIGN}" * (size < 0) + format_bytes(abs(size))
    )


def count_of(count: int, noun: str = "VM") -> str:
    """Render a count with its noun."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
