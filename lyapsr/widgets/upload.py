"""A button that uploads large files, and the folder in which uploads are kept.

`ipywidgets.FileUpload` sends a file as one message. Above 10 MB, Jupyter's server drops the connection
without a word. This button sends the file in pieces instead, through a hidden text field.
"""

import base64
import functools
import html
import itertools
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import ipywidgets

from ..errors import InputError
from ..io.reading.table import check_bytes

_FOLDER = "lyapsr-uploads"
# In base64 a piece grows by a third, and stays far below the server's limit.
_PIECE_IN_BYTES = 1_000_000
# Common file systems take names of 255 bytes, and a character takes up to four.
_MAX_STEM_CHARACTERS = 56
# The kernel answers each piece by emptying the field, or by putting this word in it.
_STOP = "stop"
# The browser runs this when a file is picked. It puts each piece in the field as JSON, and awaits the answer.
_SEND_IN_PIECES = """
(async (input, pieceSize, stop) => {
  const [file] = input.files;
  if (!file) return;
  const field = input.closest(".lyapsr-upload").querySelector("textarea");
  const button = input.previousElementSibling, caption = button.textContent;
  const encoded = (blob) => new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split("base64,")[1] ?? "");
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(blob);
  });
  button.disabled = true;
  try {
    for (let offset = 0; offset === 0 || offset < file.size; offset += pieceSize) {
      button.textContent = `Uploading: ${Math.round(100 * offset / (file.size || 1))}%`;
      const content = await encoded(file.slice(offset, offset + pieceSize));
      field.value = JSON.stringify({name: file.name, size: file.size, offset, content});
      field.dispatchEvent(new Event("change", {bubbles: true}));
      while (field.isConnected && field.value.startsWith("{")) await new Promise((go) => setTimeout(go, 50));
      if (field.value === stop || !field.isConnected) break;
    }
    button.textContent = caption;
  } catch {
    button.textContent = "Unreadable. Try again";
  }
  button.disabled = false;
  input.value = "";
})
"""


class UploadButton(ipywidgets.HBox):
    """Saves the file that the user picks in `upload_folder`, and calls `on_saved` with its path.

    `guard` wraps the callback that receives the pieces, so that its errors are shown.
    """

    def __init__(
        self,
        caption: str,
        on_saved: Callable[[str], None],
        guard: Callable[[Callable[..., None]], Callable[..., None]],
    ) -> None:
        self._on_saved, self._received = on_saved, bytearray()
        self.field = ipywidgets.Textarea(continuous_update=False, layout={"display": "none"})
        self.field.observe(guard(self._receive), "value")
        send = html.escape(f"{_SEND_IN_PIECES}(this, {_PIECE_IN_BYTES}, '{_STOP}')")
        button = ipywidgets.HTML(
            '<button class="jupyter-button widget-button" style="width: 170px; margin: 0" '
            f'onclick="this.nextElementSibling.click()">{caption}</button>'
            f'<input type="file" style="display: none" onchange="{send}">'
        )
        super().__init__([button, self.field], layout={"flex": "0 0 auto"})
        self.add_class("lyapsr-upload")

    def _receive(self, _: object) -> None:
        """Take the piece that the browser has put in the field, and answer it.

        The browser waits for the answer before it sends more. After an error, the answer tells it to stop.
        """
        if self.field.value in ("", _STOP):
            return  # This is the kernel's own answer, which changes the field too.
        answer = _STOP
        try:
            self._append_piece(**json.loads(self.field.value))
            answer = ""
        finally:
            self.field.value = answer

    def _append_piece(self, name: str, size: int, offset: int, content: str) -> None:
        """Append one piece, and save the file once it is complete.

        `size` is the whole file's and `offset` the piece's position in it, both in bytes. `content` is in
        base64.
        """
        # A file beyond the size that `lyapsr.read` accepts is refused at its first piece.
        check_bytes(size, what=f"{name} has")
        if offset == 0:
            self._received = bytearray()
        if offset != len(self._received):
            raise InputError(f"A part of {name} was lost on its way. Upload it again.")
        self._received += base64.b64decode(content)
        if len(self._received) >= size:
            whole, self._received = bytes(self._received), bytearray()
            self._on_saved(str(_save(name, whole)))


def upload_folder() -> Path:
    """Uploads are kept beside the notebook, so that Python which reads one still runs in a later session."""
    return Path(_FOLDER) if os.access(".", os.W_OK) else _spare_folder()


@functools.cache
def _spare_folder() -> Path:
    """A temporary folder for a notebook whose own is read-only. One serves the whole session."""
    return Path(tempfile.mkdtemp(prefix=f"{_FOLDER}-"))


def _save(sent_name: str, content: bytes) -> Path:
    """Write an upload to the folder, and return its path. Any folders in the name that was sent are dropped.

    Nothing is overwritten: another file of the same name gets a number. The same file is kept only once.
    """
    without_folders = Path(sent_name.replace("\\", "/")).name
    name = Path(without_folders.lstrip(".") or "upload")  # A leading dot would hide the file.
    stem, folder = name.stem[:_MAX_STEM_CHARACTERS], upload_folder()
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (folder / f"{stem}{ending}{name.suffix}" for ending in endings)
    try:
        folder.mkdir(exist_ok=True)
        path = next(path for path in paths if not path.exists() or path.read_bytes() == content)
        if not path.exists():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{name} cannot be saved in {folder}: {error.strerror}.") from None
    return path
