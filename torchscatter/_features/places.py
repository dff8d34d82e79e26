"""The place that a name stands for. One module may be used at several places of a model."""

from typing import NamedTuple

from torch import nn

_ORDERED = nn.Sequential, nn.ModuleList  # Their children are called in the order of their names.


class Link(NamedTuple):
    """One module on the path from the model down to a named submodule."""

    name: str
    module: nn.Module
    turn: int | None  # If its parent lists it several times: how many of those come before it.

    @property
    def is_compiled(self) -> bool:
        """Whether ``torch.compile`` has wrapped the module, or has compiled it in place."""
        in_place = getattr(self.module, "_compiled_call_impl", None) is not None
        return in_place or "_orig_mod" in self.module._modules


class Place(NamedTuple):
    """A named submodule, with the modules around it."""

    links: tuple[Link, ...]  # The model comes first, and the named module last.
    is_shared: bool  # Whether the module also has another name.
    is_function: bool = False  # Whether a user's function of the whole model gives the output.

    @property
    def name(self) -> str:
        return self.links[-1].name

    @property
    def module(self) -> nn.Module:
        return self.links[-1].module

    @property
    def model(self) -> nn.Module:
        return self.links[0].module

    @property
    def may_be_reused(self) -> bool:
        """Whether the module may run at other places that its parent does not tell apart.

        Besides a module with two names, that is one without weights, such as the single ReLU of a
        residual block. A module with weights that runs twice computes the same features of another
        input, as in a Siamese network.
        """
        if len(self.links) == 1 or isinstance(self.links[-2].module, _ORDERED):
            return False
        return self.is_shared or next(self.module.parameters(), None) is None

    def at_first_call(self) -> "Place":
        """Return a place that stands for the module's first call, wherever that is."""
        return Place(tuple(link._replace(turn=None) for link in self.links), is_shared=False)


def whole(model: nn.Module, is_function: bool = False) -> Place:
    """Return the place of the model itself."""
    return Place((Link("", model, turn=None),), is_shared=False, is_function=is_function)


def find_place(model: nn.Module, name: str) -> Place:
    """Return the place of the submodule with this dotted name."""
    links = list(whole(model).links)
    parts = name.split(".") if name else []
    for depth, part in enumerate(parts):
        parent = links[-1]
        module = getattr(parent.module, part, None)
        if not isinstance(module, nn.Module):
            children = ", ".join(repr(child) for child, _ in parent.module.named_children())
            where = repr(parent.name) if parent.name else "The top level"
            raise ValueError(
                f"There is no submodule {name!r}, nor a function with that import path. {where} "
                f"has {children or 'no submodules'}."
            )
        links.append(Link(".".join(parts[: depth + 1]), module, _turn(parent.module, part)))

    everywhere = model.named_modules(remove_duplicate=False)
    names = [other for other, module in everywhere if module is links[-1].module]
    return Place(tuple(links), is_shared=len(names) > 1)


def _turn(parent: nn.Module, key: str) -> int | None:
    if not isinstance(parent, _ORDERED) or key not in parent._modules:
        return None
    keys = [other for other, module in parent._modules.items() if module is parent._modules[key]]
    return keys.index(key) if len(keys) > 1 else None
