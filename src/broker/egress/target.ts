import { canonicalHost, SUPERVISOR_HOST } from '../../protocol/allow-rule.js';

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

/** A registry's address as a sandbox uses it: no credentials, and this machine's loopback by its outside name. */
export function sandboxUrl(text: string): URL | undefined {
  const url = URL.parse(text);
  const target = url && /^https?:$/.test(url.protocol) ? targetOfUrl(url) : undefined;
  if (!url || !target) return undefined;
  url.username = url.password = url.search = url.hash = '';
  if (isLoopback(target.host)) url.hostname = SUPERVISOR_HOST;
  return url;
}
