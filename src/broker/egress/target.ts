import { canonicalHost } from '../../protocol/allow-rule.js';

/** Where a connection goes. The host is canonical. */
export interface Target {
  host: string;
  port: number;
}

export function targetOfUrl(url: URL): Target | undefined {
  const host = canonicalHost(url.hostname);
  const port = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
  return host && port > 0 ? { host, port } : undefined;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || /^127(\.\d+){3}$/.test(host);
}
