// The kernel's table of TCP sockets, which a sandbox shares with its services.
import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Listener } from '../protocol/calls.js';
import { AGENT_ID } from '../protocol/container-layout.js';

const LISTEN = '0A';
const TIME_WAIT = '06';
/** 127.x.x.x, also within IPv6, and ::1. The kernel prints each group of four bytes in reverse. */
const LOOPBACK = /^((0{16}FFFF0{4})?[0-9A-F]{6}7F|0{24}01000000)$/;
/** The table is not read in one step, so a socket can be missed while others open and close. */
const TRIES = 3;

interface TcpSocket {
  address: string;
  port: number;
  remotePort: number;
  state: string;
  uid: number;
}

/** The same in all containers that share a loopback. The boot id tells apart those with kernels of their own. */
export function loopbackId(): string {
  return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1') + readlinkSync('/proc/self/ns/net');
}

export function listeners(): Listener[] {
  return tcpSockets()
    .filter(({ state }) => state === LISTEN)
    .map(({ address, port }) => ({ port, isLoopback: LOOPBACK.test(address) }));
}

/** Whether the agent's user opened the other end of a connection that we accepted. */
export function isFromAgent({ localPort, remotePort: peerPort }: Socket): boolean {
  for (let tries = 0; tries < TRIES; tries++) {
    const peers = tcpSockets().filter(
      ({ port, remotePort, state }) => port === peerPort && remotePort === localPort && state !== TIME_WAIT,
    );
    if (peers.length > 0) return peers.every(({ uid }) => uid === AGENT_ID);
  }
  return false;
}

function tcpSockets(): TcpSocket[] {
  return ['/proc/net/tcp', '/proc/net/tcp6']
    .filter((file) => existsSync(file))
    .flatMap((file) => readFileSync(file, 'latin1').trim().split('\n').slice(1))
    .map((line) => {
      const [, local = '', remote = '', state = '', , , , uid] = line.trim().split(/\s+/);
      const portOf = (endpoint: string): number => Number.parseInt(endpoint.slice(-4), 16);
      return {
        address: local.slice(0, -5),
        port: portOf(local),
        remotePort: portOf(remote),
        state,
        uid: Number(uid),
      };
    });
}
