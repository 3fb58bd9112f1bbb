/**
 * A certificate authority for the registries that have a login, so that the broker can read a sandbox's requests to
 * them. Its key is never written anywhere, so the copy of its certificate in a cached layer is of no use to anyone.
 */
import {
  createHash,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  sign,
  X509Certificate,
} from 'node:crypto';
import { isIP } from 'node:net';
import { createSecureContext, type SecureContext } from 'node:tls';
import { AsnConvert, OctetString } from '@peculiar/asn1-schema';
import * as x509 from '@peculiar/asn1-x509';
import { remember } from '../../../core/memoize.js';

const DAY_MS = 86_400_000;
const ECDSA_WITH_SHA256 = '1.2.840.10045.4.3.2';
const COMMON_NAME = '2.5.4.3';

export interface Authority {
  /** As PEM. */
  certificate: string;
  /** What a TLS server needs to answer as `host`. */
  contextFor(host: string): SecureContext;
}

interface Party {
  name: x509.Name;
  publicKey: Buffer;
  privateKey: KeyObject;
  keyId: Buffer;
}

export function createAuthority(): Authority {
  const issuer = createParty('orchex-sandbox CA');
  const contexts = new Map<string, SecureContext>();
  function createContext(host: string): SecureContext {
    const server = createParty('orchex-sandbox registry');
    const name = new x509.GeneralName(isIP(host) ? { iPAddress: host } : { dNSName: host });
    const cert = issue(server, issuer, [
      extension(x509.id_ce_keyUsage, new x509.KeyUsage(x509.KeyUsageFlags.digitalSignature), true),
      extension(x509.id_ce_extKeyUsage, new x509.ExtendedKeyUsage([x509.id_kp_serverAuth])),
      extension(x509.id_ce_subjectAltName, new x509.SubjectAlternativeName([name])),
    ]);
    return createSecureContext({ cert, key: server.privateKey.export({ type: 'pkcs8', format: 'pem' }) });
  }
  return {
    certificate: issue(issuer, issuer, [
      extension(x509.id_ce_basicConstraints, new x509.BasicConstraints({ cA: true }), true),
      extension(x509.id_ce_keyUsage, new x509.KeyUsage(x509.KeyUsageFlags.keyCertSign), true),
    ]),
    contextFor: (host) => remember(contexts, host, () => createContext(host)),
  };
}

/** The name is unique, so that no client takes an earlier run's CA for this one. */
function createParty(title: string): Party {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const publicKey = pair.publicKey.export({ type: 'spki', format: 'der' });
  const keyId = createHash('sha256').update(publicKey).digest().subarray(0, 20);
  const value = new x509.AttributeValue({ utf8String: `${title} ${keyId.toString('hex', 0, 8)}` });
  const name = new x509.Name([
    new x509.RelativeDistinguishedName([new x509.AttributeTypeAndValue({ type: COMMON_NAME, value })]),
  ]);
  return { name, publicKey, privateKey: pair.privateKey, keyId };
}

function issue(subject: Party, issuer: Party, extensions: x509.Extension[]): string {
  const algorithm = new x509.AlgorithmIdentifier({ algorithm: ECDSA_WITH_SHA256 });
  const keyIdentifier = new x509.KeyIdentifier(issuer.keyId);
  const tbsCertificate = new x509.TBSCertificate({
    version: x509.Version.v3,
    // The first byte keeps the number positive.
    serialNumber: Uint8Array.of(1, ...randomBytes(15)).buffer,
    signature: algorithm,
    issuer: issuer.name,
    subject: subject.name,
    // The clock of an engine's virtual machine can be days behind after the host has slept.
    validity: new x509.Validity({ notBefore: inDays(-30), notAfter: inDays(365) }),
    subjectPublicKeyInfo: AsnConvert.parse(subject.publicKey, x509.SubjectPublicKeyInfo),
    extensions: new x509.Extensions([
      ...extensions,
      // Python refuses a chain without these two, from 3.13 on.
      extension(x509.id_ce_subjectKeyIdentifier, new x509.SubjectKeyIdentifier(subject.keyId)),
      extension(x509.id_ce_authorityKeyIdentifier, new x509.AuthorityKeyIdentifier({ keyIdentifier })),
    ]),
  });
  const signature = sign('sha256', Buffer.from(AsnConvert.serialize(tbsCertificate)), issuer.privateKey);
  const certificate = new x509.Certificate({
    tbsCertificate,
    signatureAlgorithm: algorithm,
    signatureValue: Uint8Array.from(signature).buffer,
  });
  return new X509Certificate(Buffer.from(AsnConvert.serialize(certificate))).toString().trim();
}

function extension(extnID: string, value: object, critical = false): x509.Extension {
  return new x509.Extension({ extnID, critical, extnValue: new OctetString(AsnConvert.serialize(value)) });
}

function inDays(days: number): Date {
  return new Date(Math.floor((Date.now() + days * DAY_MS) / 1000) * 1000);
}
