"""Which rank works on which subdomain of a case."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """Ranks take consecutive subdomains; where ranks outnumber subdomains, they share one."""

    subdomains: int
    ranks: int

    def ranks_of(self, subdomain: int) -> range:
        first = subdomain * self.ranks // self.subdomains
        return range(first, max(first + 1, (subdomain + 1) * self.ranks // self.subdomains))

    def subdomains_of(self, rank: int) -> list[int]:
        return [subdomain for subdomain in range(self.subdomains) if rank in self.ranks_of(subdomain)]


def share(count: int, part: int, parts: int) -> slice:
    """One of `parts` nearly equal, consecutive pieces of range(count)."""
    return slice(count * part // parts, count * (part + 1) // parts)
