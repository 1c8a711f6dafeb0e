import java.io.*;
import java.net.*;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.regex.*;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.*;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.util.Progressable;

/**
 * A small S3 client for Hadoop. It stands in for S3A, which does not come with PySpark.
 *
 * As in S3A, a file appears whole when it is closed, a folder is only a prefix or a marker, and a
 * rename copies object by object, then deletes, and never replaces a file.
 */
public class S3FileSystem extends FileSystem {
  private static final String MARKER = "$folder";
  private static final Pattern LISTED = Pattern.compile("<Key>(.*?)</Key>.*?<Size>(\\d+)</Size>");
  private URI bucket;

  @Override public void initialize(URI name, Configuration conf) throws IOException {
    super.initialize(name, conf);
    setConf(conf);
    bucket = URI.create(name.getScheme() + "://" + name.getAuthority());
  }

  @Override public URI getUri() { return bucket; }

  @Override public Path getWorkingDirectory() { return new Path(bucket + "/"); }

  @Override public void setWorkingDirectory(Path path) { throw new UnsupportedOperationException(); }

  @Override public FSDataOutputStream append(Path path, int buffer, Progressable progress) {
    throw new UnsupportedOperationException();
  }

  @Override public FileStatus getFileStatus(Path path) throws IOException {
    Path whole = makeQualified(path);
    Long size = objects(key(path)).get(key(path));
    if (size != null) return new FileStatus(size, false, 1, 32 << 20, 0, whole);
    if (whole.isRoot() || !objects(prefix(path)).isEmpty()) {
      return new FileStatus(0, true, 1, 0, 0, whole);
    }
    throw new FileNotFoundException("No such file or directory: " + whole);
  }

  @Override public FileStatus[] listStatus(Path path) throws IOException {
    FileStatus own = getFileStatus(path);
    if (own.isFile()) return new FileStatus[] {own};
    Map<String, FileStatus> children = new TreeMap<>();
    objects(prefix(path)).forEach((key, size) -> {
      String[] names = key.substring(prefix(path).length()).split("/");
      Path child = new Path(own.getPath(), names[0]);
      children.put(names[0], new FileStatus(size, names.length > 1, 1, 32 << 20, 0, child));
    });
    children.remove(MARKER);
    return children.values().toArray(new FileStatus[0]);
  }

  @Override public boolean mkdirs(Path path, FsPermission permission) throws IOException {
    request("PUT", encoded(prefix(path) + MARKER), Map.of(), new byte[0]);
    return true;
  }

  @Override public FSDataOutputStream create(Path path, FsPermission permission, boolean overwrite,
      int buffer, short copies, long block, Progressable progress) throws IOException {
    if (!overwrite && exists(path)) throw new FileAlreadyExistsException(path.toString());
    return new FSDataOutputStream(new ByteArrayOutputStream() {
      @Override public void close() throws IOException {
        request("PUT", encoded(key(path)), Map.of(), toByteArray());
      }
    }, null);
  }

  @Override public FSDataInputStream open(Path path, int buffer) throws IOException {
    byte[] content = request("GET", encoded(key(path)), Map.of(), null);
    return new FSDataInputStream(new FSInputStream() {
      private int position;

      @Override public void seek(long to) { position = (int) to; }

      @Override public long getPos() { return position; }

      @Override public boolean seekToNewSource(long to) { return false; }

      @Override public int read() { return position < content.length ? content[position++] & 255 : -1; }

      @Override public int read(byte[] into, int offset, int wanted) {
        int count = Math.min(wanted, content.length - position);
        if (count <= 0) return wanted == 0 ? 0 : -1;
        System.arraycopy(content, position, into, offset, count);
        position += count;
        return count;
      }
    });
  }

  @Override public boolean rename(Path source, Path target) throws IOException {
    if (!exists(source) || isFile(target)) return false;
    if (exists(target)) target = new Path(target, source.getName());
    for (String key : keysAt(source)) {
      String copy = key(target) + key.substring(key(source).length());
      String original = "/" + bucket.getAuthority() + encoded(key);
      request("PUT", encoded(copy), Map.of("x-amz-copy-source", original), new byte[0]);
    }
    return delete(source, true);
  }

  @Override public boolean delete(Path path, boolean recursive) throws IOException {
    Set<String> keys = keysAt(path);
    for (String key : keys) request("DELETE", encoded(key), Map.of(), null);
    if (!keys.isEmpty() && !exists(path.getParent())) mkdirs(path.getParent());
    return !keys.isEmpty();
  }

  private String key(Path path) { return makeQualified(path).toUri().getPath().substring(1); }

  private String prefix(Path path) { return key(path).isEmpty() ? "" : key(path) + "/"; }

  private Set<String> keysAt(Path path) throws IOException {
    return isFile(path) ? Set.of(key(path)) : objects(prefix(path)).keySet();
  }

  /** Returns the size of each object whose key begins so. */
  private Map<String, Long> objects(String prefix) throws IOException {
    String query = "?list-type=2&prefix=" + encoded(prefix).substring(1);
    String listing = new String(request("GET", query, Map.of(), null), StandardCharsets.UTF_8);
    if (listing.contains("<IsTruncated>true")) throw new IOException("too many objects: " + prefix);
    Map<String, Long> sizes = new TreeMap<>();
    for (Matcher found = LISTED.matcher(listing); found.find();) {
      if (!found.group(1).endsWith("/")) sizes.put(found.group(1), Long.valueOf(found.group(2)));
    }
    return sizes;
  }

  private static String encoded(String key) {
    return "/" + URLEncoder.encode(key, StandardCharsets.UTF_8).replace("%2F", "/").replace("+", "%20");
  }

  private byte[] request(String method, String rest, Map<String, String> headers, byte[] body)
      throws IOException {
    URI address = URI.create(getConf().get("fs.s3.endpoint") + "/" + bucket.getAuthority() + rest);
    HttpURLConnection connection = (HttpURLConnection) address.toURL().openConnection(Proxy.NO_PROXY);
    connection.setRequestMethod(method);
    headers.forEach(connection::setRequestProperty);
    if (body != null) {
      connection.setRequestProperty("Content-Type", "application/octet-stream");
      connection.setDoOutput(true);
      connection.getOutputStream().write(body);
    }
    try (InputStream answer = connection.getInputStream()) {
      return answer.readAllBytes();
    }
  }
}
