"""Formats that are not read, known by their first bytes so that the message can name them."""

import re
from pathlib import Path

_EXPORT = "export the waveform as CSV"
_AUDIO = "convert it to WAV"
_ARRAY = "save the array as .npy"
_BINARY = (
    (rb"Octave-1-[LB]", "Octave's binary format", "write it with `save -v7` or `save -text`"),
    (rb"\x1f\x8b\x08|\xfd7zXZ\0|BZh[1-9]1AY|\x28\xb5\x2f\xfd", "a compressed file", "unpack it"),
    (rb"\x80[\x04\x05]\x95|\x80[\x02\x03]c(numpy|scipy)", "a pickle", _ARRAY),
    (rb"PAR1\x15|ARROW1", "Parquet or Arrow", _ARRAY),
    (rb"\xd0\xcf\x11\xe0\xa1\xb1", "a spreadsheet", "save the sheet as CSV"),
    (rb"(AG|RG)[01][0-9].{2,6}\0", "a Keysight or Rigol .bin waveform", _EXPORT),
    (rb"[\xa1\xa5]\xa5.\0|\x01\xff\xff\xff\xa5\xa5", "a Rigol .wfm waveform", _EXPORT),
    (rb"..:WFM#00[0-9]", "a Tektronix .wfm waveform", _EXPORT),
    (rb":WFMP(RE)?:", "a Tektronix .isf waveform", _EXPORT),
    (rb"(#9[0-9]{9})?WAVEDESC", "a LeCroy .trc waveform", _EXPORT),
    (rb"\{TYPE: ?SMU-", "an R&S .wv waveform", _EXPORT),
    (rb"TDSm", "LabVIEW's TDMS", _EXPORT),
    (rb"BLUE(IEEE|EEEI)", "a Midas BLUE file", "convert it to SigMF"),
    (
        rb"fLaC|OggS\0|ID3[\x02-\x04]\0|FORM....AIF[FC]|riff\x2e\x91",
        "FLAC, Ogg, MP3, AIFF or Wave64",
        _AUDIO,
    ),
    (rb".{257}ustar", "a tar archive", "unpack it, or name it .sigmf if it is SigMF"),
    (rb"IT\+\+", "IT++'s .it format", "save the matrix as alist"),
    (rb"\x80G\0\0", "Radford Neal's generator format", "give the .pchk file"),
)
_TOUCHSTONE = (
    "Touchstone",
    "it holds a frequency response, not samples: save its inverse Fourier transform, on the grid "
    "of your samples, as taps",
)
_OPTION = r"[ \t,;]*([kmg]?hz|[syzgh]|ma|db|ri|r[ \t]+[0-9.e+]+)\b"
_TEXT = (
    (rf"^[ \t]*#({_OPTION}){{3,4}}[ \t,;]*(!.*)?$", *_TOUCHSTONE),
    (r"^\[(version\] *2|number of ports)", *_TOUCHSTONE),
    (r"\Acitifile ", "CITIfile", _TOUCHSTONE[1]),
    (r"\Aversion https://git-lfs", "a Git LFS pointer", "fetch the file with `git lfs pull`"),
    (r"\A\s*<(\?xml|!doctype|html)", "XML or HTML", "save the numbers as CSV"),
    (r'\A\s*\[?\s*\{\s*"', "JSON", _ARRAY),
    (r"^[rpi][usr]a +[0-9]+ +[0-9]+ +[0-9]+", "Harwell-Boeing", "save it as MatrixMarket"),
)


def refuse_foreign(path: Path, start: bytes, text: str) -> None:
    """Raise if the first bytes, or the first `text`, are those of a format that is not read."""
    found = [each for mark, *each in _BINARY if re.match(mark, start, re.DOTALL)]
    found += [each for mark, *each in _TEXT if re.search(mark, text, re.IGNORECASE | re.MULTILINE)]
    if re.fullmatch(r"\.s[0-9]+p", path.suffix.lower()):
        found.append(list(_TOUCHSTONE))
    for name, advice in found[:1]:
        raise ValueError(f"{path}: {name} is not read; {advice}")
