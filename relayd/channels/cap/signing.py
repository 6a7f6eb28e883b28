"""Signs a CAP alert with an enveloped XML signature."""

from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from relayd.config.section import MAX_SECRET_BYTES
from relayd.errors import InputError, how_to_install
from relayd.files import read_file

try:
    from lxml import etree
    from signxml.signer import XMLSigner
except ImportError:
    raise InputError(f"cap.key: signing needs signxml; {how_to_install('signing')}") from None


class Signer:
    def __init__(self, key_pem: str, certificate_pem: bytes) -> None:
        try:
            key = load_pem_private_key(key_pem.encode(), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InputError("cap.key: give a private key in PEM, without a passphrase") from None
        if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
            raise InputError("cap.key: CAP readers cannot check this kind of key; use RSA or EC")
        try:
            self._chain = x509.load_pem_x509_certificates(certificate_pem)
        except ValueError:
            raise InputError("cap.certificate: give a certificate in PEM") from None
        if self._chain[0].public_key() != key.public_key():
            raise InputError("cap.certificate: its first certificate is not that of cap.key")
        self._key, self.expires = key, self._chain[0].not_valid_after_utc

    def sign(self, alert: bytes) -> bytes:
        kind = "rsa" if isinstance(self._key, rsa.RSAPrivateKey) else "ecdsa"
        signer = XMLSigner(signature_algorithm=f"{kind}-sha256")
        signed = signer.sign(etree.fromstring(alert), key=self._key, cert=self._chain)
        return etree.tostring(signed, encoding="utf-8", xml_declaration=True)


def load_signer(key_pem: str, certificate: Path) -> Signer:
    try:
        certificate_pem = read_file(certificate, 4 * MAX_SECRET_BYTES)
    except InputError as error:
        raise InputError(f"cap.certificate: {error}") from None
    return _signer(key_pem, certificate_pem)


_signer = lru_cache(1)(Signer)  # several channels ask, and loading an RSA key is slow
