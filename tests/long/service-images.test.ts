// Real databases, in images that start them as the official ones do.
import { expect, test } from 'vitest';
import { defaultImageReference } from '../../src/sandbox/docker/images/default-image.js';
import { manifestProject } from '../support/cli.js';
import { builtImage } from '../support/service-images.js';
import { testEngine } from '../support/test-images.js';

/** Root hands over the data folder and switches users. PostgreSQL first runs on a Unix socket, to make the database. */
const ENTRY = `#!/bin/bash
set -e
case $1 in postgres) owner=postgres ;; redis-server) owner=redis ;; *) exec "$@" ;; esac
if [ "$(id -u)" = 0 ]; then chown -R $owner /data; chmod 700 /data; exec gosu $owner "$0" "$@"; fi
if [ $owner = postgres ]; then
  initdb --no-sync --auth-host=scram-sha-256 --pwfile=<(echo "$POSTGRES_PASSWORD") > /dev/stdout
  pg_ctl -w start -o "-c listen_addresses=''"
  sleep 1; createdb shop
  pg_ctl -w stop
  echo "listen_addresses = '*'" >> /data/postgresql.conf
fi
exec "$@"`;

const DOCKERFILE = `FROM ${defaultImageReference()}
RUN mkdir /etc/postgresql-common && echo 'create_main_cluster = false' > /etc/postgresql-common/createcluster.conf \\
  && apt-get update -qq && apt-get install -qq -o Dpkg::Options::=--force-confold --no-install-recommends postgresql redis-server gosu \\
  && ln -s /usr/lib/postgresql/*/bin /opt/pg
COPY entry /
RUN chmod 755 /entry
ENV PGDATA=/data PATH=/opt/pg:$PATH
VOLUME /data
WORKDIR /data
EXPOSE 5432 6379
ENTRYPOINT ["/entry"]
CMD ["postgres"]`;

test('PostgreSQL and Redis are ready for work, and fresh for verify, the combined check, check and shell', async () => {
  const image = await builtImage(await testEngine(), 'databases', { Dockerfile: DOCKERFILE, entry: ENTRY });
  const services = {
    db: { image, env: { POSTGRES_PASSWORD: 'test' }, ready: 'pg_isready' },
    cache: { image, command: 'redis-server --protected-mode no', ready: 'redis-cli ping' },
  };
  const usesBoth = `psql postgres://postgres:test@db/shop -c 'create table orders ()' && test "$(redis-cli -h cache incr n)" = 1`;
  const writes = (name) => ({ owns: [name], commands: [`${usesBoth} && touch ${name}`], verify: [usesBoth] });
  using project = manifestProject({
    sandbox: { image, services },
    streams: { a: writes('a'), b: writes('b') },
  });

  const run = await project.run();
  expect([run.exitCode, run.combinedCheck?.status], run.stderr).toEqual([0, 'complete']);

  const others = await Promise.all([project.cli(['check']), project.cli(['shell', 'a', '-c', usesBoth])]);
  for (const { exitCode, stderr } of others) expect(exitCode, stderr).toBe(0);
});
