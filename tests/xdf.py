"""Writes an XDF file of an ECG and its markers, by the format's specification."""

import struct


def _chunk(tag, content):
    return struct.pack("<BQH", 8, len(content) + 2, tag) + content


def _stream(number, kind, form, fs, samples, offset):
    header = f"<info><name>{kind}</name><type>{kind}</type><channel_count>1</channel_count>"
    header += f"<nominal_srate>{fs}</nominal_srate><channel_format>{form}</channel_format></info>"
    body = b"".join(struct.pack("<Bd", 8, stamp - offset) + value for stamp, value in samples)
    own, times = struct.pack("<I", number), (samples[0][0] - offset, samples[-1][0] - offset + 1)
    offsets = b"".join(_chunk(4, own + struct.pack("<dd", time, offset)) for time in times)
    return _chunk(2, own + header.encode()) + _chunk(3, own + struct.pack("<BI", 4, len(samples)) + body) + offsets


def write_xdf(path, signal, stamps, markers, fs=250):
    """The stamps and the markers' times are on the recorder's clock. Each stream is written on a clock of its own."""
    samples = [(stamp, struct.pack("<d", value)) for stamp, value in zip(stamps, signal, strict=True)]
    texts = [(time, bytes([1, len(text.encode())]) + text.encode()) for time, text in markers.items()]
    streams = _stream(1, "ECG", "double64", fs, samples, 300.0) + _stream(2, "Markers", "string", 0, texts, -40.0)
    path.write_bytes(b"XDF:" + _chunk(1, b"<info><version>1.0</version></info>") + streams)
    return path
