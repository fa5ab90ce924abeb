"""How much memory a small file may ask for."""

# Meshes pack to between a third and a fiftieth of their size, and runs of one byte to a thousandth.
_FREE_BYTES, _EXPANSION = 2**24, 200
_FREE_MEMBERS, _GROUPS_EACH = 10**6, 100


def check_expansion(size: int, stored: int) -> None:
    """Raise if data of this size, in bytes, are too many to come from so few stored ones."""
    if size > _FREE_BYTES + _EXPANSION * stored:
        raise ValueError(
            f"it expands to more than {_EXPANSION} times its size, which is the limit. "
            "If it is a mesh, store it in full"
        )


def check_members(members: int, entities: int) -> None:
    """Raise if the groups of so many nodes and elements have too many members in all."""
    if members > _FREE_MEMBERS + _GROUPS_EACH * entities:
        raise ValueError(
            f"its nodes and elements are in more than {_GROUPS_EACH} groups each, which is the "
            "limit. Leave out the groups that are not needed"
        )
