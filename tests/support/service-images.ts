import { shortDigest } from '../../src/core/files.js';
import type { Engine } from '../../src/sandbox/docker/engine/engine.js';
import { buildContext, buildImage } from '../../src/sandbox/docker/images/build.js';
import { ensureImage } from '../../src/sandbox/docker/images/image.js';
import { busyboxImage, testEnv } from './test-images.js';

/**
 * Builds an image from `files`, which hold a Dockerfile, unless the engine has it. Returns its name. On Podman it must
 * have no RUN step, which would get a bridge, and so change this machine's network.
 */
export async function builtImage(
  engine: Engine,
  name: string,
  files: Record<string, string>,
): Promise<string> {
  const tag = `orchex-sandbox/test-${name}:${shortDigest(...Object.values(files))}`;
  const options = { env: testEnv(), onProgress() {} };
  await ensureImage(engine, tag, options, async () => {
    const context = await buildContext(files);
    await buildImage(engine, { title: name, tag, context, dockerfile: 'Dockerfile' }, options);
  });
  return tag;
}

/**
 * A web server that starts as a database's image does: as root, it hands its volume to another user, and runs a
 * first server on loopback, which answers "early". The real one serves /data, as that user.
 */
export async function webImage(engine: Engine): Promise<string> {
  const entry = `set -e
echo "setting up for $GREETING"
[ "$GREETING" ] || { echo 'GREETING is not set' >&2; exit 3; }
mkdir /early; echo early > /early/index.html
httpd -f -p 127.0.0.1:80 -h /early & sleep 0.5; kill $!; wait
echo "$GREETING" > /data/index.html; chown -R 70:70 /data; chmod 700 /data
exec "$@"`;
  const Dockerfile = `FROM ${await busyboxImage(engine)}
COPY entry.sh /
VOLUME /data
EXPOSE 80
ENTRYPOINT ["sh", "/entry.sh"]
CMD ["httpd", "-f", "-p", "80", "-u", "70:70", "-h", "/data"]`;
  return builtImage(engine, 'web', { Dockerfile, 'entry.sh': entry });
}
