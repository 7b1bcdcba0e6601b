// A resource owner who signs in and allows, by plain HTTP. Returns where the browser is sent.
export async function allow(link, username = 'ann', password = process.env.PASSWORD) {
  const cookies = [];
  const send = async (url, body) => {
    const headers = { cookie: cookies.join('; ') };
    const reply = await fetch(new URL(url, link), { method: body ? 'POST' : 'GET', body, headers, redirect: 'manual' });
    cookies.push(...reply.headers.getSetCookie().map((cookie) => cookie.split(';')[0]));
    const location = reply.headers.get('location');
    return location?.startsWith('/') ? send(location) : { location, page: await reply.text() };
  };
  const submit = ({ page }, label, fields) => {
    const form = page.split('<form').slice(1).find((text) => text.includes(label));
    if (!form) throw new Error(`no ${label} in ${page.replace(/<style>.*<\/style>/s, '')}`);
    const hidden = [...form.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map((match) => match.slice(1));
    const action = form.match(/action="([^"]*)"/)[1].replaceAll('&amp;', '&');
    return send(action, new URLSearchParams([...hidden, ...Object.entries(fields)]));
  };
  const consent = await submit(await send(link), 'Password', { username, password });
  const { location } = consent.location ? consent : await submit(consent, 'Allow', { decision: 'allow' });
  return location && new URL(location);
}
