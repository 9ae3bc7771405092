"""Find a public file on this machine, or download it, and check that it is the file that we expect."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

HOST = "https://raw.githubusercontent.com"
# A server that sends nothing for this many seconds has failed.
_TIMEOUT = 30


@dataclass(frozen=True, kw_only=True)
class PublicFile:
    """One version of a file in a public repository on GitHub.

    Attributes
    ----------
    repository, commit, path : str
        Where the file is published.
    sha256 : str
        The checksum of its contents.
    saved_as : str
        Its place within the cache, or within the folder that ``CTNPL_DATA`` names.
    """

    repository: str
    commit: str
    path: str
    sha256: str
    saved_as: str

    @property
    def url(self) -> str:
        """The address from which the file can be downloaded."""
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"

    def fetch(self) -> Path:
        """Return the path of a checked copy: the one in ``CTNPL_DATA`` if that is set, and otherwise the cache's."""
        folder = os.environ.get("CTNPL_DATA")
        if folder:
            return self._find_in(Path(folder).expanduser().absolute())
        return self._find_in_cache()

    def _find_in(self, folder: Path) -> Path:
        """Return the copy in the user's own folder, to which nothing is ever written."""
        copy = folder / self.saved_as
        remedy = f"Download {self.url} and save it as {copy}, or unset CTNPL_DATA to have it downloaded for you."
        if not copy.is_file():
            raise FileNotFoundError(f"{self.saved_as} is not in {folder}, the folder that CTNPL_DATA names. {remedy}")
        checksum = hashlib.sha256(copy.read_bytes()).hexdigest()
        if checksum != self.sha256:
            raise OSError(
                f"{self.saved_as} in the folder that CTNPL_DATA names is not the published file: its SHA256 checksum "
                f"is {checksum}, and should be {self.sha256}. {remedy}"
            )
        return copy

    def _find_in_cache(self) -> Path:
        """Return the copy in the cache, after downloading it if it is missing or damaged."""
        import pooch  # Only those who download should wait for this import.

        copy = pooch.os_cache("ctnpl_sm") / self.saved_as
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
        try:
            pooch.retrieve(self.url, f"sha256:{self.sha256}", fname=copy.name, path=copy.parent, downloader=downloader)
        except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError.
            raise OSError(
                f"Could not download {self.saved_as} from {self.url}. Try again, or get the file in another way and "
                f"save it as {copy}. You can also keep it as {self.saved_as} in a folder of your own, and name that "
                f"folder in the environment variable CTNPL_DATA. The cause was: {error}"
            ) from error
        return copy
